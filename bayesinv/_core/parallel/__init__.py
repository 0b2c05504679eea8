"""Independent tasks on one core, several cores or a cluster, with the same results on each."""

from bayesinv._core.parallel.cores import Executor, count_cores, limit_cores
from bayesinv._core.parallel.tasks import iter_tasks, map_tasks

__all__ = ["Executor", "count_cores", "iter_tasks", "limit_cores", "map_tasks"]
