"""Ready-made studies, each with simulated data."""

from importlib import resources
from pathlib import Path

from rua_jax.errors import InputError, one_of
from rua_jax.examples.crack_growth import simulation as crack_growth

EXAMPLES = {"crack-growth": crack_growth}


def write_example(name: str, folder: Path) -> Path:
    """Writes the study, its model and its data, and returns the study's path."""
    example = EXAMPLES[one_of("The example", name, EXAMPLES)]
    source = resources.files(str(example.__package__))
    files = {file: (source / file).read_text("utf-8") for file in ("study.toml", "model.py")}
    files["simulated.csv"] = example.simulated_table()
    for file, text in files.items():
        if (folder / file).exists() and (folder / file).read_bytes() != text.encode():
            raise InputError(f"{folder / file} exists and differs. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_bytes(text.encode())
    return folder / "study.toml"
