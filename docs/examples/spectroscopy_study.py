"""What if the ozone line were 3 % stronger, or 5 % wider?"""

import mesoline

retrieval = mesoline.Retrieval("mopi5-ac240")
level1 = retrieval.simulate(noise_seed=0)  # or the path of your own spectra

lines = retrieval.lines()  # the strongest comes first
line = {"species": "O3", "near_hz": lines.frequency_hz[0]}
stronger = line | {"intensity_m2hz": 1.03 * lines.intensity_m2hz[0]}
wider = line | {"air_width_hz_pa": 1.05 * lines.air_width_hz_pa[0]}

study = mesoline.experiment(retrieval, level1, {"absorption.line": [[line], [stronger], [wider]]})
study["absorption_line"] = ["catalogue", "stronger", "wider"]
mesoline.plot(study, "spectroscopy_study.png")

change = study.o3_x / study.o3_x.sel(absorption_line="catalogue") - 1
change = change.sel(o3_p=slice(1000, 100)).mean(["time", "o3_p"])
print((100 * change).round(1).to_series().rename("change of ozone, %"))
