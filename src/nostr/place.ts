import ngeohash from 'ngeohash'

export interface Place {
  latitude: number
  longitude: number
}

export function isGeohash(text: string): boolean {
  return /^[0-9b-hjkmnp-z]{1,12}$/.test(text)
}

/** The middle of a geohash, or `latitude,longitude`. */
export function readPlace(text: string): Place | undefined {
  const [, north, east] = /^(-?\d+(?:\.\d+)?)\s*[, ]\s*(-?\d+(?:\.\d+)?)$/.exec(text) ?? []
  if (north === undefined && !isGeohash(text.toLowerCase())) return undefined
  const { latitude, longitude } =
    north === undefined ? ngeohash.decode(text.toLowerCase()) : { latitude: Number(north), longitude: Number(east) }
  return Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180 ? { latitude, longitude } : undefined
}
