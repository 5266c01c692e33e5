"""An ageing structure whose degradation is known only by its moments."""
