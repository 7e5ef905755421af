"""Load tests, on Locust. `make load` runs them."""
