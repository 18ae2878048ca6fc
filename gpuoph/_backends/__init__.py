"""The three back ends. `contract.py` says what each does, and `dispatch.py` which one is used."""
