import ipaddr from 'ipaddr.js'

type Address = ipaddr.IPv4 | ipaddr.IPv6

const GLOBAL_IPV6 = ipaddr.IPv6.parseCIDR('2000::/3')
const NAT64 = ipaddr.IPv6.parseCIDR('64:ff9b::/96')

/** The address that packets end up at: an IPv4 address can be dressed as IPv6. */
function destinationOf(text: string): Address {
  const address = ipaddr.process(text)
  const isTranslated = address instanceof ipaddr.IPv6 && address.match(NAT64)
  return isTranslated ? ipaddr.fromByteArray(address.toByteArray().slice(12)) : address
}

export function isPublicAddress(text: string): boolean {
  if (!ipaddr.isValid(text)) return false
  const address = destinationOf(text)
  return address.range() === 'unicast' && (address instanceof ipaddr.IPv4 || address.match(GLOBAL_IPV6))
}

/** Tells whether a stranger's URL may reach an IP address: a public one, or one in the operator's CIDRs. */
export function addressGuard(allowPrivate: string[]): (address: string) => boolean {
  const ranges = allowPrivate.map((cidr) => ipaddr.parseCIDR(cidr))
  return (text) => {
    if (!ipaddr.isValid(text)) return false
    const address = destinationOf(text)
    return isPublicAddress(text) || ranges.some((range) => range[0].kind() === address.kind() && address.match(range))
  }
}

export function isDeniedHost(host: string, denyHosts: string[]): boolean {
  return denyHosts.some((denied) => host === denied || host.endsWith(`.${denied}`) || `[${host}]` === denied)
}
