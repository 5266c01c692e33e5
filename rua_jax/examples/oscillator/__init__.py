"""An oscillator with two stiffnesses known only by their moments."""
