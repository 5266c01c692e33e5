"""A two-storey shear building whose frequencies have two explanations."""
