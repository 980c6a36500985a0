"""For the API page: the readers' keywords, which are not in their source."""

import inspect

import griffe


class Keywords(griffe.Extension):
    """Gives each function under `keywords_of` the signature and the docstring that `help` shows."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """Replace `**options` with the record's options."""
        if not any(x.callable_path.endswith(".keywords_of") for x in func.decorators):
            return
        live = griffe.dynamic_import(func.path)
        func.docstring.value = live.__doc__
        del func.parameters["options"]
        for name, x in inspect.signature(live).parameters.items():
            if x.kind is x.KEYWORD_ONLY:
                shown = {
                    "annotation": inspect.formatannotation(x.annotation),
                    "default": repr(x.default),
                }
                kind = griffe.ParameterKind.keyword_only
                func.parameters.add(griffe.Parameter(name, kind=kind, **shown))
