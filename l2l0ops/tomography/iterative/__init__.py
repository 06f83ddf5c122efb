"""A scan as a problem. Each module imports only those above it.

==================== ========================================================================
``field``            the pixels that the user gets, and their labels
``noise``            the noise's level, and the weight of each ray
``hardening``        the beam's hardening, taken out of views and put back into an image
``resolution``       the scan's blur
``model``            the projector and the data, under given parameters
``tomogram``         a scan on a grid: its model, its FBP, and smaller copies of it
``truncation``       the object beyond the grid, and beyond the detector
``support``          the circle that holds the object
``materials``        the levels of a few uniform materials, and a first image of them
``specimen``         what the user knows: bounds, support and materials
``warm_start``       nearly the solution, for a scan with many views
``patch``            a scale model of a wide scan, for the search
``cross_validation`` the criterion, which is the error in held-out views
``candidates``       the table that the search goes down
``diagnosis``        the geometry that would explain a misfit
``report``           the report's row for a scan
``problem``          all of these, for the runner
``filtering``        FBP alone, for the command ``fbp``
==================== ========================================================================
"""
