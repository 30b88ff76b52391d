"""Plans that apply faults one after another to one register."""
