"""Many series: chunks, devices, hosts and progress. Nothing here knows about filters."""

from .run import batch
