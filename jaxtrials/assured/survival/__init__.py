"""The survival curves that the models of censored times share."""
