"""The library's messages advise in the command's flags. A user of the service has query parameters, and fewer."""

import re

from .models import ImageQuery, RatioQuery, ReconstructQuery

_PARAMETERS = {name for model in (ImageQuery, RatioQuery, ReconstructQuery) for name in model.model_fields} | {"ct"}
_VALUE = r"(?<=--accept )[a-z0-9-]+|auto|ct|treco|point|comma|histogram|[^\s;]*[,=][^\s;]*[^\s;.,]"
_FLAG = re.compile(rf"(?<![\w'\"-])--([a-z][a-z-]*[a-z])(?: ({_VALUE}))?")
_COMMANDS = {"trio image": "/v1/image", "trio reconstruct --pairs": "the command line"}


def _as_parameter(flag: re.Match[str]) -> str:
    name = flag[1].replace("-", "_")
    return f"{name}={flag[2]}" if flag[2] else f"the parameter {name}"


def advice_for_service(advice: str) -> str:
    """The same for a finding's advice, of which even the first clause may be left out."""
    return for_service(f"; {advice}").removeprefix("; ")


def for_service(text: str) -> str:
    """Each flag becomes its parameter. A clause that advises a flag which has none is left out."""
    for command, route in _COMMANDS.items():
        text = text.replace(command, route)
    first, *others = text.split("; ")
    kept = [each for each in others if all(name.replace("-", "_") in _PARAMETERS for name, _ in _FLAG.findall(each))]
    return _FLAG.sub(_as_parameter, "; ".join([first.replace(" (see --ids)", ""), *kept]))
