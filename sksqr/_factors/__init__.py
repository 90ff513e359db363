"""One module or folder for each way to make a `Factor`."""
