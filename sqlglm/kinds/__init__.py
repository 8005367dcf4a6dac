"""The kinds of model. Each reads its response, sets up its fit, and answers what is asked of it afterwards."""
