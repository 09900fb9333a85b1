# Any Lightning callback can be added under a name of its own, and one of these removed with callbacks.NAME=null.
speed:
  _target_: mvref.training.fit.callbacks.Speed
pictures:
  _target_: mvref.training.fit.callbacks.PairPictures
