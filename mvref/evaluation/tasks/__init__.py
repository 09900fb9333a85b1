"""One evaluation each. A task derives from `Task`, and its fields are the keys of `conf/task/<name>.yaml`."""
