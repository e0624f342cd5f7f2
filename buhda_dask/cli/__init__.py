"""What each command does. `_buhda_command` parses the arguments."""
