"""Ready-made studies, with simulated data where they calibrate."""

import inspect
from collections.abc import Iterator, Mapping
from importlib import import_module, resources
from pathlib import Path
from typing import Any

from rua_jax.errors import InputError, one_of

# Tables of inspections lie beside the study.
TOPICS = {
    "crack-growth": "Calibrate from fatigue tests, then find pf and how sure it is",
    "bridge-pier": "Calibrate normal stiffnesses from time histories (a long run)",
    "bridge-pier-staircase": "The same, with unknown shapes and dependence (longer still)",
    "shear-building": "Calibrate where two solutions give the same frequencies",
    "shear-building-correlated": "The same, with correlated storeys",
    "three-masses": "Calibrate three correlated springs",
    "five-parameters": "Calibrate a stand-in for NASA's challenge of 2014",
    "flexible-structure": "Calibrate a stand-in for NASA's challenge of 2019",
    "portal-frame": "Bound pf from a wind load's moments",
    "ageing-structure": "Bound pf over 40 years of random loads",
    "oscillator": "Bound pf with two stiffnesses of unknown distribution",
    "tension-bar": "Update pf from inspections: strength against load",
    "corroded-beam": "Update pf from inspections of a beam",
    "two-mass-oscillator": "Update pf from inspections of an oscillator",
    "dome": "Update pf from inspections of a 120-bar truss",
    "dome-sizing": "Find the lightest 120 bars that are safe enough",
    "opensees-frame": "Find pf of a frame that OpenSeesPy solves",
}


def _package(name: str) -> str:
    return f"{__name__}.{name.replace('-', '_')}"


class _Examples(Mapping[str, Any]):
    """Each example's module, imported when it is asked for, since the help needs only names.

    It has `model`, `truth()`, `simulated_data(key)` and `simulated_table()`; or, if it simulates
    no data, is the model itself.
    """

    def __getitem__(self, name: str) -> Any:
        if name not in TOPICS:
            raise KeyError(name)
        simulates = (resources.files(_package(name)) / "simulation.py").is_file()
        return import_module(f"{_package(name)}.{'simulation' if simulates else 'model'}")

    def __iter__(self) -> Iterator[str]:
        return iter(TOPICS)

    def __len__(self) -> int:
        return len(TOPICS)


EXAMPLES = _Examples()


def _files(name: str) -> dict[str, str]:
    """Only a table that is not shipped needs JAX, which takes seconds to import and compile."""
    shipped = {file.name: file for file in resources.files(_package(name)).iterdir()}
    files = {
        own: file.read_text("utf-8")
        for own, file in shipped.items()
        if own.endswith((".toml", ".csv")) or own in ("model.py", "tasks.py")
    }
    if "model.py" not in files:
        files["model.py"] = inspect.getsource(EXAMPLES[name].model)
    if "simulation.py" in shipped and "simulated.csv" not in files:
        files["simulated.csv"] = EXAMPLES[name].simulated_table()
    if name.startswith("bridge-pier"):
        from rua_jax.examples.bridge_pier.earthquake import simulated_motion_table

        files[EXAMPLES[name].model.GROUND_MOTION_FILE.name] = simulated_motion_table()
    if "tasks.py" in files:
        # The written script runs the model beside it.
        files["tasks.py"] = files["tasks.py"].replace(
            f"from {_package(name)}.model ", "from model "
        )
    return files


def write_example(name: str, folder: Path) -> Path:
    """Writes the study, its model and any data, and returns the study's path."""
    files = _files(one_of("The example", name, TOPICS))
    for file, text in files.items():
        if (folder / file).exists() and (folder / file).read_bytes() != text.encode():
            raise InputError(f"{folder / file} exists and differs. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_bytes(text.encode())
    return folder / "study.toml"
