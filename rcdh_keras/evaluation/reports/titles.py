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
    "tie_aware_map": "Tie-aware mAP",
    "word_precision": "Words, P@{k}",
    "tag_f1": "Tags, micro-F1",
}
STANDARD_NOTE = "As in the standard protocols, these mAPs count a query without a hit as zero"
STANDARD_TITLES = {
    "standard_map_1000": "mAP@1000",
    "standard_map_5000": "mAP@5000",
    "standard_map_all": "mAP@all",
    "standard_tie_aware_map": "Tie-aware mAP@all",
}
FINDING_TITLES = {"finds_itself": "Finds itself", "copy_finds_it": "An edited copy finds it"}
