"""Files: tables of measurements, study files and results."""
