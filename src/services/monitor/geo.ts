import { createRequire } from 'node:module'
import { open, type Reader } from 'maxmind'
import ngeohash from 'ngeohash'
import type { Config } from '../../config/schema.js'
import { isPublicAddress } from '../../net/address-guard.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import { plainText } from '../../runtime/text.js'
import type { Check } from '../../shapes/check.js'

/** Cells of about 5 km. An IP address tells no more than the city. */
const GEOHASH_LENGTH = 5
const COUNTRY_DB = '@ip-location-db/geo-whois-asn-country-mmdb/geo-whois-asn-country.mmdb'

/** The nested layout of MaxMind's and DB-IP's files, and the flat one of ip-location-db's. */
interface Place {
  country_code?: string
  country?: { iso_code?: string }
  city?: string | { names?: { en?: string } }
  latitude?: number
  longitude?: number
  location?: { latitude?: number; longitude?: number }
  autonomous_system_number?: number
  autonomous_system_organization?: string
}

export type Locate = (address: string) => Check['geo']

async function openNamed(settings: Config['monitor']['geo'], key: keyof typeof settings): Promise<Reader<never>[]> {
  const path = settings[key]
  if (path === null) return []
  return open<never>(path).then(
    (reader) => [reader],
    (error) => {
      const fault = codeOf(error) === 'ENOENT' ? 'does not exist' : 'cannot be read as an mmdb file'
      throw new Problem('invalid', `monitor.geo.${key}: ${path} ${fault}; name an mmdb file, or null`)
    },
  )
}

/** Looks addresses up in local files only, so that nobody learns what is checked. */
export async function openGeo(settings: Config['monitor']['geo']): Promise<Locate> {
  const countries = await open<never>(createRequire(import.meta.url).resolve(COUNTRY_DB))
  const named = [...(await openNamed(settings, 'asn_db')), ...(await openNamed(settings, 'city_db'))]
  return (address) => {
    // The operator's own files may well describe a private network.
    const readers = (isPublicAddress(address) ? [countries, ...named] : named).filter(
      (reader) => reader.metadata.ipVersion === 6 || !address.includes(':'),
    )
    const place: Place = Object.assign({}, ...readers.map((reader) => reader.get(address)))
    const { latitude, longitude } = place.location ?? place
    const city = typeof place.city === 'string' ? place.city : place.city?.names?.en
    const organization = place.autonomous_system_organization
    const known = Object.entries({
      country: place.country?.iso_code ?? place.country_code,
      city: city && plainText(city, 100),
      // Without a city, the coordinates are only the middle of a country.
      geohash:
        city && latitude !== undefined && longitude !== undefined
          ? ngeohash.encode(latitude, longitude, GEOHASH_LENGTH)
          : undefined,
      asn: place.autonomous_system_number,
      asOrganization: organization && plainText(organization, 100),
    }).filter(([, value]) => value)
    return known.length > 0 ? Object.fromEntries(known) : null
  }
}
