"""The bridge pier with stiffnesses of unknown shape and dependence."""
