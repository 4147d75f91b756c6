"""Using a trained model at the site: predicting, personalising and exporting."""
