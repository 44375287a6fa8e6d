"""Models, data, input checks, and the contract between engines and optimisers."""
