"""Keeps the names that pickles record independent of the file that a class is written in."""


def publish(package: str, *classes: type) -> None:
    for published in classes:
        published.__module__ = package
