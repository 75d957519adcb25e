"""Models tied to the columns of a data set: each subject's hazard, and the likelihood and grid that go with it."""
