"""Record and compare the names of a frame's columns, in scikit-learn's words.

scikit-learn's own check passes over the frames that it does not know, and those change with its
release and theirs. Swapped columns would then give wrong results in silence.
"""

from typing import Any

from .._runtime.warn import warn
from .frames import column_names

_MOST_LISTED = 5


def string_names(values: Any) -> list[str] | None:
    """Return the names of a frame's columns, if they are all strings."""
    labels = column_names(values)
    if labels and all(isinstance(label, str) for label in labels):
        return list(map(str, labels))
    return None


def feature_names(X: Any) -> list[str] | None:
    """Do the same, but refuse a mix of strings and other labels, which could not be checked."""
    names, labels = string_names(X), column_names(X) or []
    if names is None and any(isinstance(label, str) for label in labels):
        kinds = sorted({type(label).__qualname__ for label in labels})
        raise TypeError(
            "Feature names are only supported if all input features have string names, but your "
            f"input has {kinds} as feature name / column name types. Convert them all to strings, "
            "as with X.columns = X.columns.astype(str), or pass an array."
        )
    return names


def check_feature_names(names: list[str] | None, fitted: list[str] | None, owner: str) -> None:
    """Refuse other names than the fit's, and warn if only one of the two has any."""
    if names == fitted:
        return
    if fitted is None:
        warn(f"X has feature names, but {owner} was fitted without feature names", UserWarning)
    elif names is None:
        message = f"X does not have valid feature names, but {owner} was fitted with feature names"
        warn(message, UserWarning)
    else:
        unseen = _listed("Feature names unseen at fit time", set(names) - set(fitted))
        missing = _listed(
            "Feature names seen at fit time, yet now missing", set(fitted) - set(names)
        )
        raise ValueError(
            "The feature names should match those that were passed during fit.\n"
            + (unseen + missing or "Feature names must be in the same order as they were in fit.\n")
        )


def check_target_order(y: Any, fitted: list[str] | None) -> None:
    """Refuse a y that has one of the fit's targets in another's place. New names may be meant."""
    if fitted is None or (names := string_names(y)) is None:
        return
    known = set(fitted)
    if any(name != own and name in known for name, own in zip(names, fitted, strict=False)):
        raise ValueError(
            f"y has the columns {names}, but the model was fitted on {fitted}. Pass them in the "
            "same order."
        )


def _listed(title: str, names: set[str]) -> str:
    lines = sorted(names)[:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED)
    return f"{title}:\n" + "".join(f"- {line}\n" for line in lines) if names else ""
