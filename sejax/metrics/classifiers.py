"""The classifiers that frozen features are scored with."""

from typing import Any


def make_classifier(name: str, seed: int = 0, neighbours: int = 5) -> Any:
    """A scikit-learn estimator. All but the forest standardise with their training set."""
    from sklearn import ensemble, linear_model, neighbors, pipeline, preprocessing, svm

    if name == "forest":
        return ensemble.RandomForestClassifier(100, random_state=seed, n_jobs=-1)
    model = {
        "knn": neighbors.KNeighborsClassifier(neighbours),
        "logistic": linear_model.LogisticRegression(max_iter=2000),
        "svm": svm.LinearSVC(max_iter=5000, random_state=seed),
    }[name]
    return pipeline.make_pipeline(preprocessing.StandardScaler(), model)
