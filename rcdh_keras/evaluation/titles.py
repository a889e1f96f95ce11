"""The words that the commands, tables and reports put beside scores."""

TAG_NOTES = {
    "ignore": "The gallery's tags did not make its codes.",
    "all": "The gallery's tags made its codes, so these figures do not compare with the paper's.",
    "some": "The gallery's tags and predicted ones made its codes, so these figures do not "
    "compare with the paper's.",
}
TITLES = {
    "ndcg": "NDCG@{k}",
    "acg": "ACG@{k}",
    "map": "mAP@{k}",
    "jaccard": "Jaccard@{k}",
    "coverage": "Coverage",
    "tie_aware_ndcg": "Tie-aware NDCG",
    "tie_aware_acg": "Tie-aware ACG",
    "map_all": "mAP, all",
    "word_precision": "Words, P@{k}",
    "tag_f1": "Tags, micro-F1",
}
FINDING_TITLES = {"finds_itself": "Finds itself", "copy_finds_it": "An edited copy finds it"}
