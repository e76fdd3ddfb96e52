"""What a search can be doing. `following` in `driver/search.py` says which comes after which."""
