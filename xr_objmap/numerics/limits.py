"""The largest size of everything that is asked for or stored. docs/errors.md has the table.

Each is well above what real work brings, and is checked before the memory is taken.
"""

from dataclasses import dataclass

from ..exceptions import ObjmapError


@dataclass(frozen=True)
class Limit:
    most: int
    what: str  #: what is counted, in the plural
    remedy: str

    def check(self, count: float, subject: str) -> None:
        """Refuse a `count` past the limit. `subject` names what has, or asks for, so many.

        >>> BINS.check(2e6, "bins=")
        Traceback (most recent call last):
        xr_objmap.exceptions.ObjmapError: bins= needs 2,000,000 bins, but the limit is 100,000. Ask for fewer.
        """
        if not count <= self.most:
            size = f"{count:,.0f}" if count < 1e15 else "over 1e15"
            raise ObjmapError(
                f"{subject} needs {size} {self.what}, but the limit is {self.most:,}. {self.remedy}."
            )


#: The equator at 4 m, or twenty years of minutes.
AXIS = Limit(10**7, "values along one axis", "Check the step and its units, or take a longer one")
#: The globe at 1 km is 9e8 cells, and a year of days at a twelfth of a degree 3e9.
CELLS = Limit(10**10, "cells", "Check the target's steps, or map it a part at a time")
#: A mean holds the position and the weight of every cell in memory.
AVERAGED_CELLS = Limit(10**8, "cells", "A coarser target gives nearly the same mean")
#: Each slice of a batch, and each draw of one, has its own entry in the plan of a map.
SLICES = Limit(10**7, "slices", "Work on a part of the batch at a time, or ask for fewer draws")
DRAWS = Limit(10**5, "draws", "Ask for fewer, in several calls with different seeds")
#: Draws times the cells of each, and draws times the observations.
DRAWN_VALUES = Limit(10**11, "drawn values", "Ask for fewer draws, in several calls with different seeds")
#: Each step of an assimilation is planned ahead. A century of hours is 9e5.
TIME_STEPS = Limit(10**7, "time steps", "Check the units of the dynamics, or run in parts with restart=")
MEMBERS = Limit(10**5, "members", "Use fewer: a few hundred serve, with localisation=")
BINS = Limit(10**5, "bins", "Ask for fewer")
#: Monomials of a higher degree cannot be told apart in double precision.
DEGREE = Limit(30, "degrees", "Lower it, and leave the detail to the covariance")
TREND_TERMS = Limit(1000, "terms", "Use fewer, and leave the detail to the covariance")
#: Values in all the fields of one stored fit, 2 GB once unpacked. A global mask at 2 km is 2e8.
STORED_VALUES = Limit(25 * 10**7, "stored values", "Coarsen the field, or cut it to the region")
#: A restart or a reconstruction, 32 GB. The covariance of 60,000 cells is 3.6e9.
STORED_ARRAYS = Limit(4 * 10**9, "stored values", "Use an economy, fewer modes or a coarser grid")
#: The factors of all the terms of a stored covariance.
STORED_COMPONENTS = Limit(1000, "components", "Use fewer terms")
