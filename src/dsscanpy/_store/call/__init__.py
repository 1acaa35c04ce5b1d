"""What every public function needs: checked arguments, messages, threads and lazy objects."""
