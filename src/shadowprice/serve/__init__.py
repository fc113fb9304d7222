"""`shadowprice serve`: HTTP in front of the topics. The job decides; servers only remember."""
