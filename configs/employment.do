* Arellano and Bond's employment equation. 'gmm import configs/employment.do' turns it into a spec.
import delimited ../sample_data/empluk.csv, clear
xtset firm year
generate n = log(emp)
generate w = log(wage)
xtabond2 n L.n w i.year if year >= 1980, gmm(L.n) iv(w i.year) noleveleq twostep robust
esttab using table.tex
