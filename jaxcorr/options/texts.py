"""The values of options, from the text of the command line."""

from jaxcorr.bins.edges import linear_edges


def numbers(text: str) -> list[float]:
    """A comma-separated list of numbers."""
    return [float(part) for part in text.split(",")]


def factors(text: str) -> list[int]:
    """One whole number, or two."""
    if text.count(",") > 1:
        raise ValueError(text)
    return [int(part) for part in text.split(",")]


def names(text: str) -> tuple[str, ...]:
    """A comma-separated list of columns."""
    return tuple(text.split(","))


def planes(text: str) -> int | list[int] | dict[str, int]:
    """One number, several, or one for each of some named dimensions."""
    if "=" in text:
        return {name: int(index) for name, index in (x.split("=") for x in text.split(","))}
    return [int(part) for part in text.split(",")] if "," in text else int(text)


def pi_edges(text: str) -> list[float]:
    """Edges, or the last edge and a number of equal bins from zero."""
    most, colon, count = text.partition(":")
    return linear_edges(0, float(most), int(count)).tolist() if colon else numbers(text)


def one_or_several(text: str) -> float | list[float]:
    """A number, or a list of them."""
    return numbers(text) if "," in text else float(text)


def reference(text: str) -> str | list[float]:
    """A zero point: its name, or a range of separations."""
    if text not in ("field", "pairs", "bins") and len(numbers(text)) != 2:
        raise ValueError(text)
    return text if text.isalpha() else numbers(text)
