"""Using a trained model at the site: predicting, personalising, live use and export."""
