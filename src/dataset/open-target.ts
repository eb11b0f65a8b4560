import type { Place } from '../config/dataset-place.js'
import type { AwsSettings } from '../config/environment.js'
import { Bucket } from './bucket.js'
import { Folder } from './folder.js'
import type { Target } from './target.js'

export function openTarget(place: Place, aws: AwsSettings): Target {
  return 'folder' in place ? new Folder(place.folder) : new Bucket(place.bucket, place.prefix, aws)
}
