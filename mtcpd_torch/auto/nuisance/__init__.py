"""What lies between the data and a plain fit: factors that are not the channel's, and cuts."""
