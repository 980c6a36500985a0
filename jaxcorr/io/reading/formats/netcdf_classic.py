"""The length that a classic NetCDF file should have. Its library reads what is cut off as zeros."""

import math
from pathlib import Path

# The bytes in a value of each type, which are numbered from 1.
SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def require_whole(path: Path) -> None:
    """Raise EOFError if a classic file ends before the last of its values."""
    length = path.stat().st_size
    with path.open("rb") as file:
        mark = file.read(4)
        if not mark.startswith(b"CDF"):
            return
        width = 8 if mark[3] == 5 else 4

        def number(size: int = width) -> int:
            if len(content := file.read(size)) < size:
                raise EOFError("its header ends early")
            return int.from_bytes(content, "big")

        def skip(size: int) -> None:
            file.seek(min(size + -size % 4, length), 1)

        def entries() -> range:
            number(4)  # The list's tag.
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(SIZES[number(4)] * number())

        records, sides, variables = number(), [], []
        for _ in entries():
            skip(number())
            sides.append(number())
        skip_attributes()
        for _ in entries():
            skip(number())
            shape = [dict(enumerate(sides))[number()] for _ in range(number())]
            skip_attributes()
            size = SIZES[number(4)] * math.prod(side or 1 for side in shape)
            number()  # Its padded size, which overflows for a large variable.
            variables.append((number(4 if mark[3] == 1 else 8), size, 0 in shape))
    # A side of zero is that of the records, in each of which its variables take turns.
    turns = [size for _, size, in_records in variables if in_records]
    stride = sum(size + -size % 4 * (len(turns) > 1) for size in turns)
    further = 0 if records == 256**width - 1 else stride * (records - 1)
    ends = (start + size + further * y for start, size, y in variables if records or not y)
    if length < (end := max(ends, default=0)):
        raise EOFError(f"it has {length:,} bytes, and its header describes {end:,}")
