version: v2
lint:
  use:
    - STANDARD
  except:
    # Scorer and Trainer are the services' public names.
    - SERVICE_SUFFIX
breaking:
  use:
    - FILE
