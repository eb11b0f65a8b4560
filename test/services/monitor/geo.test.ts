import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openGeo } from '../../../src/services/monitor/geo.js'
import { scratchFolder } from '../../support/scratch.js'

/** The mmdb encoding of short texts, numbers and maps. */
function encode(value) {
  if (typeof value === 'string') {
    const size = value.length < 29 ? [0x40 | value.length] : [0x40 | 29, value.length - 29]
    return Buffer.concat([Buffer.from(size), Buffer.from(value)])
  }
  if (typeof value === 'number') {
    const bytes = Buffer.alloc(9, 0x68)
    bytes.writeDoubleBE(value, 1)
    return bytes
  }
  const entries = Object.entries(value)
  return Buffer.concat([Buffer.from([0xe0 | entries.length]), ...entries.flat().map(encode)])
}

function fileWith(bytes) {
  const folder = scratchFolder()
  onTestFinished(folder.remove)
  writeFileSync(join(folder.path, 'geo.mmdb'), bytes)
  return join(folder.path, 'geo.mmdb')
}

/** A file that gives `record` for every IPv4 address: its one node points at the data on both sides. */
const mmdbOf = (record) =>
  fileWith(
    Buffer.concat([
      Buffer.from([0, 0, 17, 0, 0, 17]),
      Buffer.alloc(16),
      encode(record),
      Buffer.from('\xab\xcd\xefMaxMind.com', 'latin1'),
      encode({ node_count: 1, record_size: 24, ip_version: 4, binary_format_major_version: 2, build_epoch: 1 }),
    ]),
  )

test('the country is known out of the box, for public addresses only', async () => {
  const locate = await openGeo({ city_db: null, asn_db: null })
  expect(['133.11.0.1', '2001:200::1', '10.0.0.1'].map(locate)).toEqual([
    { country: 'JP' },
    { country: expect.stringMatching(/^[A-Z]{2}$/) },
    null,
  ])
})

test.each([
  [
    'nested',
    {
      country: { iso_code: 'DE' },
      city: { names: { en: 'Berlin' } },
      location: { latitude: 52.52, longitude: 13.405 },
    },
  ],
  ['flat', { country_code: 'DE', city: 'Berlin', latitude: 52.52, longitude: 13.405 }],
])('a %s city file and an ASN file add the rest', async (_, place) => {
  const asn_db = mmdbOf({ autonomous_system_number: 64_500, autonomous_system_organization: 'Host' })
  const locate = await openGeo({ city_db: mmdbOf(place), asn_db })
  expect(locate('133.11.0.1')).toEqual({
    country: 'DE',
    city: 'Berlin',
    geohash: 'u33dc',
    asn: 64_500,
    asOrganization: 'Host',
  })
})

test('a missing or wrong file names its key', async () => {
  await expect(openGeo({ city_db: 'nowhere.mmdb', asn_db: null })).rejects.toThrow(
    /monitor.geo.city_db.*does not exist/,
  )
  await expect(openGeo({ city_db: null, asn_db: fileWith('ip,asn') })).rejects.toThrow(/monitor.geo.asn_db.*mmdb/)
})
