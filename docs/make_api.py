"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cwb
from cwb.solvers import Solver
from cwb.spaces import Distributions

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "Distributions": "Grid Densities Quantiles Gaussians Samples stack",
    "Models and solvers": "Global Local Autoregressive Forest Lasso Model Sharp Sinkhorn Linear "
    "Sliced Copula Particles TwoPart",
    "Regression": "fit predict predictive weights wider_grid Fit",
    "Transport": "barycenter geodesic squared_distance transport_map entropic_cost",
    "Results": "Result Status ConvergenceWarning ExtrapolationWarning",
    "Statistics": "r_squared permutation_test bootstrap contrast backtest anova change_point "
    "principal_modes synthetic_control monte_carlo load_study",
    "Data in and out": "from_table from_samples read_table kde_bandwidth save load",
}
_FOR_USERS = ("batch_shape", "dimension", "mean", "covariance", "to_densities", "weights")
_INTERNAL = ("barycenter", "blur", "entropic_cost_to", "iteration", "project", "scale_or_ones")
_LISTS = ("Args", "Attributes", "Raises", "Warns")
_HEADING = re.compile(r"^(Args|Attributes|Raises|Warns|Returns|Examples?):\n", re.MULTILINE)


def page() -> str:
    """The whole reference."""
    sections = {title: names.split() for title, names in SECTIONS.items()}
    listed = {"plot", *(name for names in sections.values() for name in names)}
    if others := [name for name in cwb.__all__ if name not in listed]:
        sections["Other"] = others
    sections["Plots"] = [f"plot.{name}" for name in cwb.plot.__all__]
    blocks = [
        "# API reference",
        "`python docs/make_api.py` writes this page from the docstrings, whose examples run as "
        "tests.",
        "\n".join(
            f"- **{title}:** " + ", ".join(f"[`{name}`](#{_anchor(name)})" for name in names)
            for title, names in sections.items()
        ),
    ]
    for title, names in sections.items():
        blocks.append(f"## {title}")
        for name in names:
            home = cwb.plot if name.startswith("plot.") else cwb
            blocks += _entry(name, getattr(home, name.removeprefix("plot.")))
    return "\n\n".join(blocks) + "\n"


def _anchor(name: str) -> str:
    # `fit` and `Fit` would otherwise share one.
    return ("class-" if name[0].isupper() else "") + "cwb" + name.replace(".", "").lower()


def _entry(name: str, thing: Any) -> Iterator[str]:
    is_class = inspect.isclass(thing)
    yield f"### {'class ' if is_class else ''}`cwb.{name}`"
    if (
        not is_class
        or name in (SECTIONS["Distributions"] + " " + SECTIONS["Models and solvers"]).split()
    ):
        yield f"```python\n{name}{_signature(thing)}\n```"
    yield from _prose(inspect.getdoc(thing) or "")
    if is_class:
        yield from _members(thing)
    elif _is_private_record(record := inspect.signature(thing).return_annotation):
        yield f"**`{record.__name__}`**"
        yield from _prose(inspect.getdoc(record) or "")
        yield from _members(record)


def _is_private_record(kind: Any) -> bool:
    """A type of ours that users meet only as a return value."""
    is_ours = inspect.isclass(kind) and kind.__module__.startswith("cwb.")
    return is_ours and kind.__name__ not in cwb.__all__


def _signature(thing: Any) -> str:
    signature = inspect.signature(thing)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(bare))


def _is_hook(kind: type, name: str) -> bool:
    """Whether a member serves the package, or whoever extends it, rather than a user."""
    if name in _FOR_USERS:
        return False
    seams = (seam for seam in (Distributions, cwb.Model, Solver) if issubclass(kind, seam))
    return name in _INTERNAL or any(hasattr(seam, name) for seam in seams)


def _members(kind: type) -> Iterator[str]:
    rows = [
        f"| `{name}` | {member.value} |"
        for name, member in getattr(kind, "__members__", {}).items()
    ]
    for name in sorted(dir(kind)):
        member = inspect.getattr_static(kind, name, None)
        is_method = inspect.isfunction(member)
        if name.startswith(("_", "tree_")) or _is_hook(kind, name):
            continue
        if (is_method or isinstance(member, property)) and (
            text := inspect.getdoc(getattr(kind, name))
        ):
            meaning = " ".join(
                _code(re.split(r"\n\n(?:Args:|Example|>>>)", text)[0]).split()
            ).replace("|", r"\|")
            rows.append(f"| `{name}{_signature(member) if is_method else ''}` | {meaning} |")
    if rows:
        yield "\n".join(["| Member | Meaning |", "| --- | --- |", *rows])


def _prose(docstring: str) -> Iterator[str]:
    """Markdown blocks from a docstring in Google's style."""
    for paragraph in docstring.split("\n\n"):
        heading = _HEADING.match(paragraph)
        body = inspect.cleandoc("\n" + paragraph[heading.end() if heading else 0 :])
        if body.startswith(">>>"):
            yield f"```pycon\n{body}\n```"
        elif heading and heading[1] in _LISTS:
            yield f"{heading[1]}:"
            yield re.sub(r"^(\S+):", r"- `\1`:", _code(body), flags=re.MULTILINE)
        else:
            yield (f"{heading[1]}: " if heading else "") + _code(body)


def _code(text: str) -> str:
    return text.replace("``", "`")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    print(f"Wrote {PAGE}")
