"""The streaming engine, and the stages that several filters share."""
