"""Monte-Carlo studies of where recovery starts to work."""
