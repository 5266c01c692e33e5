"""What each subcommand does. `cli` imports one only when it is run, so its help is quick."""
