"""The mathematics: arrays in, arrays out. No socket, file or clock."""
