defaults: [shared, _self_]

_target_: mvref_example.letters.Letters
letters: 40
