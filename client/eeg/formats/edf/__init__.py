"""EDF, EDF+ and BDF.

MNE and edfio refuse or misread much that hospital systems write: decimal commas, code pages, two
signals of one name, annotation lists without a separator. So they serve as the tests' oracles.
"""
