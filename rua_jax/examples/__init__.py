"""Ready-made studies, with simulated data where they calibrate."""

import inspect
from importlib import resources
from pathlib import Path

from rua_jax.errors import InputError, one_of
from rua_jax.examples.ageing_structure import model as _ageing_structure
from rua_jax.examples.bridge_pier import simulation as _bridge_pier
from rua_jax.examples.bridge_pier.earthquake import simulated_motion_table
from rua_jax.examples.bridge_pier_staircase import simulation as _bridge_pier_staircase
from rua_jax.examples.crack_growth import simulation as _crack_growth
from rua_jax.examples.oscillator import model as _oscillator
from rua_jax.examples.portal_frame import model as _portal_frame
from rua_jax.examples.shear_building import simulation as _shear_building
from rua_jax.examples.shear_building_correlated import simulation as _shear_building_correlated
from rua_jax.examples.three_masses import simulation as _three_masses

# Each has `model`, `truth()`, `simulated_data(key)` and `simulated_table()`; or, if it needs no
# data, is the model itself.
EXAMPLES = {
    "crack-growth": _crack_growth,
    "bridge-pier": _bridge_pier,
    "bridge-pier-staircase": _bridge_pier_staircase,
    "shear-building": _shear_building,
    "shear-building-correlated": _shear_building_correlated,
    "three-masses": _three_masses,
    "portal-frame": _portal_frame,
    "ageing-structure": _ageing_structure,
    "oscillator": _oscillator,
}


def write_example(name: str, folder: Path) -> Path:
    """Writes the study, its model and any data, and returns the study's path."""
    example = EXAMPLES[one_of("The example", name, EXAMPLES)]
    model = getattr(example, "model", example)
    files = {
        "study.toml": (resources.files(str(example.__package__)) / "study.toml").read_text("utf-8"),
        "model.py": inspect.getsource(model),
    }
    if model is not example:
        files["simulated.csv"] = example.simulated_table()
    if model is _bridge_pier.model:
        files[example.model.GROUND_MOTION_FILE.name] = simulated_motion_table()
    for file, text in files.items():
        if (folder / file).exists() and (folder / file).read_bytes() != text.encode():
            raise InputError(f"{folder / file} exists and differs. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_bytes(text.encode())
    return folder / "study.toml"
