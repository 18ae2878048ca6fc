"""What a value means as a set: `rule.py` decides, and the modules beside it convert."""
