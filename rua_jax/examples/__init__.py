"""Ready-made studies, with simulated data where they calibrate."""

import inspect
from importlib import resources
from pathlib import Path

from rua_jax.errors import InputError, one_of
from rua_jax.examples.ageing_structure import model as _ageing_structure
from rua_jax.examples.bridge_pier import simulation as _bridge_pier
from rua_jax.examples.bridge_pier.earthquake import simulated_motion_table
from rua_jax.examples.bridge_pier_staircase import simulation as _bridge_pier_staircase
from rua_jax.examples.corroded_beam import model as _corroded_beam
from rua_jax.examples.crack_growth import simulation as _crack_growth
from rua_jax.examples.dome import model as _dome
from rua_jax.examples.dome_sizing import model as _dome_sizing
from rua_jax.examples.five_parameters import simulation as _five_parameters
from rua_jax.examples.flexible_structure import simulation as _flexible_structure
from rua_jax.examples.opensees_frame import model as _opensees_frame
from rua_jax.examples.oscillator import model as _oscillator
from rua_jax.examples.portal_frame import model as _portal_frame
from rua_jax.examples.shear_building import simulation as _shear_building
from rua_jax.examples.shear_building_correlated import simulation as _shear_building_correlated
from rua_jax.examples.tension_bar import model as _tension_bar
from rua_jax.examples.three_masses import simulation as _three_masses
from rua_jax.examples.two_mass_oscillator import model as _two_mass_oscillator

# Each has `model`, `truth()`, `simulated_data(key)` and `simulated_table()`; or, if it simulates
# no data, is the model itself. Tables of inspections lie beside the study.
EXAMPLES = {
    "crack-growth": _crack_growth,
    "bridge-pier": _bridge_pier,
    "bridge-pier-staircase": _bridge_pier_staircase,
    "shear-building": _shear_building,
    "shear-building-correlated": _shear_building_correlated,
    "three-masses": _three_masses,
    "five-parameters": _five_parameters,
    "flexible-structure": _flexible_structure,
    "portal-frame": _portal_frame,
    "ageing-structure": _ageing_structure,
    "oscillator": _oscillator,
    "tension-bar": _tension_bar,
    "corroded-beam": _corroded_beam,
    "two-mass-oscillator": _two_mass_oscillator,
    "dome": _dome,
    "dome-sizing": _dome_sizing,
    "opensees-frame": _opensees_frame,
}


def write_example(name: str, folder: Path) -> Path:
    """Writes the study, its model and any data, and returns the study's path."""
    example = EXAMPLES[one_of("The example", name, EXAMPLES)]
    model = getattr(example, "model", example)
    files = {
        file.name: file.read_text("utf-8")
        for file in resources.files(str(example.__package__)).iterdir()
        if file.name.endswith((".toml", ".csv"))
    }
    files["model.py"] = inspect.getsource(model)
    if model is not example:
        files["simulated.csv"] = example.simulated_table()
    if model is _bridge_pier.model:
        files[example.model.GROUND_MOTION_FILE.name] = simulated_motion_table()
    if model is _flexible_structure.model:
        script = (resources.files(str(example.__package__)) / "tasks.py").read_text("utf-8")
        # The written script runs the model beside it.
        files["tasks.py"] = script.replace(f"from {model.__name__} ", "from model ")
    for file, text in files.items():
        if (folder / file).exists() and (folder / file).read_bytes() != text.encode():
            raise InputError(f"{folder / file} exists and differs. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_bytes(text.encode())
    return folder / "study.toml"
