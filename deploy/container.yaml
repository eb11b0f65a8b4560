# The image's settings. A config of your own takes this file's place, so keep these two in it.
data_dir: /data
http: { host: 0.0.0.0 }
