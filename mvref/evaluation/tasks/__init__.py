"""One evaluation each. A task is a dataclass whose fields are the keys of `conf/task/<name>.yaml`."""
