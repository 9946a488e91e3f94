"""The saved policy: loading, evaluation, export and video. `training` has the public names."""
