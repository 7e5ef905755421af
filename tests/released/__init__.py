"""What each release offered, as recorded by running `record.py` under that release."""
