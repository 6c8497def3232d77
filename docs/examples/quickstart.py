"""Map the synthetic survey, compare the map with the truth, and write a netCDF file and a picture."""

import xr_objmap as om

survey = om.tutorial.survey()
fitted = survey.objmap.fit_covariance("temp")
mapped = fitted.objmap.interpolate(survey.truth, outputs=("error", "skill")).compute()

misfit = mapped.temp - survey.truth.variable
print(fitted.objmap.covariance())
print(
    f"Skill: {mapped.temp_skill.mean():.1%} expected, {1 - (misfit**2).mean() / survey.truth.var():.1%} true"
)
print(
    f"Error coverage: {(abs(misfit) < 1.96 * mapped.temp_error).mean():.1%} of the truth within 1.96 errors"
)

mapped.to_netcdf("survey_map.nc")
mapped.objmap.plot.map().savefig("survey_map.png", dpi=110)
print("Wrote survey_map.nc and survey_map.png")
