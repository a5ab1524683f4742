"""Every command that the import knows, by what it does. Capitals are the shortest abbreviation."""

from collections.abc import Callable
from functools import partial

from gmm_cli.workflows.stata.commands import (
    instrumental,
    loading,
    moments,
    panels,
    preparing,
    regressions,
)
from gmm_cli.workflows.stata.commands.estimation import Estimator
from gmm_cli.workflows.stata.commands.workspace import Workspace
from gmm_cli.workflows.stata.data.variables import Variable
from gmm_cli.workflows.stata.language.syntax import Call, patterns

ESTIMATORS = {
    "REGress": Estimator(regressions.regress),
    "reghdfe": Estimator(regressions.reghdfe),
    "poisson": Estimator(regressions.poisson, "frequency"),
    "ppmlhdfe": Estimator(regressions.ppmlhdfe, "sampling"),
    "LOGIt": Estimator(partial(regressions.binary, "logit"), "frequency"),
    "logistic": Estimator(partial(regressions.binary, "logit"), "frequency"),
    "PROBit": Estimator(partial(regressions.binary, "probit"), "frequency"),
    "ivregress": Estimator(instrumental.ivregress),
    "ivreg2": Estimator(instrumental.ivreg2),
    "ivpoisson": Estimator(instrumental.ivpoisson, "frequency"),
    "gmm": Estimator(moments.gmm),
    "xtabond2": Estimator(panels.xtabond2),
    "xtabond": Estimator(partial(panels.xtabond, "xtabond")),
    "xtdpdsys": Estimator(partial(panels.xtabond, "xtdpdsys")),
}

Action = Callable[[Workspace, Call], None]
LOADERS: dict[str, Action] = {
    **dict.fromkeys(("Use", "webuse", "sysuse", "bcuse"), loading.use),
    "import": loading.import_,
    "insheet": loading.delimited,
}
"""If one cannot be translated, there are no data until the next."""

MAKERS: dict[str, Callable[[Workspace, Call, str], Variable]] = {
    "Generate": preparing.generate,
    "replace": preparing.replace_,
    "egen": preparing.egen,
    "gegen": preparing.egen,
}
"""They take `by`. If one cannot be translated, only its variable is lost."""

CHANGERS: dict[str, Action] = {
    "keep": preparing.keep,
    "drop": preparing.drop,
    "REName": preparing.rename,
    "ENcode": preparing.encode,
    "destring": preparing.destring,
    "xi": preparing.xi,
    "tsset": preparing.tsset,
    "xtset": preparing.xtset,
    "cd": loading.change_folder,
    "SAve": loading.save,
    "saveold": loading.save,
    "preserve": loading.preserve,
    "restore": loading.restore,
    "clear": loading.clear,
}
"""If one cannot be translated, the data are spoiled for the estimations that follow."""

SPOILERS = {
    **dict.fromkeys(("MERge", "joinby"), "A spec's data.join adds the columns of another file."),
    **dict.fromkeys(
        ("collapse", "gcollapse", "contract"), "A spec's data.aggregate makes cells of rows."
    ),
    "APpend": "A spec's data.path may be a pattern, whose files are stacked.",
    **dict.fromkeys(("winsor", "winsor2"), "A spec has the function winsor()."),
    **dict.fromkeys(
        patterns(
            """
            reshape expand fillin tsfill tsappend sample bsample recode recast mvencode mvdecode
            tostring decode xpose stack cross input fvset mata python ipolate xtile split
            separate xtbalance infile infix frame frames cwf
            """
        ),
        "",
    ),
}
"""They change the data as no translation does, with what a spec has for that."""

SKIPPED = patterns(
    """
    DIsplay List Describe SUmmarize TAbulate tab1 tab2 table tabstat COUnt codebook inspect
    BRowse ds lookfor CORrelate pwcorr ttest xtsum xtdescribe xtdes xttab misstable distinct
    unique isid ASsert CONFirm levelsof LAbel FORMat NOTEs char compress SOrt gsort order aorder
    SEt VERSion log cmdlog cls MORe pause about which Help pwd dir ls mkdir erase ssc net
    adopath sysdir timer macro PRogram discard MATrix matlist SCAlar RETurn ERETurn syntax args
    gettoken unab ESTimates eststo estadd estpost esttab estout outreg outreg2 etable collect
    coefplot putexcel putdocx file export outsheet GRaph TWoway SCatter line tsline xtline
    HISTogram kdensity binscatter marginsplot estat TEst testparm testnl lincom nlcom margins
    hausman weakivtest ivhettest ivendog overid abar boottest vif hettest ovtest CONStraint
    duplicates predict
    """
)
"""None of these changes an estimate. The few forms that do are told apart by the translator."""
