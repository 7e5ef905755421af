"""Requests and answers as bytes, without the client."""

import io

import numpy as np

NPY = {"Content-Type": "application/x-npy", "Accept": "application/x-npy"}


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def load(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def detail(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()["detail"]
